"""From a PyMC model to NumPy arithmetic over many draws: all that knows PyTensor graphs."""
