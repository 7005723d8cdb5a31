"""What the stores of format 1 imply. These are facts of that release: a new key or variable changes nothing here."""

# Its digests cover these keys at any value. Every later key stays out of a digest while it has its default, so that an
# old command finds its old folder.
KEYS = frozenset(
    """
    relaxation iterations polish constraint start start_distance tolerance epsilon divergence backend
    refine refinement.terms refinement.amplitude_terms refinement.likelihood
    seed history.stride spectral_gap bound
    model_error.defocus_scale model_error.defocus_offset model_error.na_scale model_error.shift_x model_error.shift_y
    optics.na optics.wavelength optics.pixel_size optics.size optics.index
    pupil.obscuration pupil.spiders pupil.spider_width pupil.waist pupil.file
    diversity.defocus diversity.z diversity.term diversity.amounts diversity.planes diversity.seed
    wavefront.rms wavefront.first wavefront.last wavefront.coefficients wavefront.ordering
    wavefront.d_over_r0 wavefront.tilt wavefront.file wavefront.scale
    noise.snr_db noise.photons noise.budget noise.background noise.read_noise noise.gain noise.saturation
    """.split()  # noqa: SIM905
)

# Its stores do not list their variables: they hold those of these that their keys call for.
VARIABLES = frozenset(
    """
    phase_error field_error residual seconds iterations_used zernike true_zernike
    residual_history field_error_history phase_error_history zernike_error misfit
    spectral_gap predicted_rate predicted_relaxation bound failure status
    """.split()  # noqa: SIM905
)
