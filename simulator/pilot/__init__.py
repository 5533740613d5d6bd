"""The pilot fit: quick, robust estimates for each catalogue of a batch, which start NUTS and centre the network."""
