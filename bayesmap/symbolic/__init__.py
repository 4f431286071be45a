"""From a Spec to a PyMC model. Importing any module here imports PyMC."""
