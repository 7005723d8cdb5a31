"""The projection algorithms, the back ends that hold their iterate, and the loop that runs them."""
