"""From a field to the Zernike coefficients of its phase."""
