"""The postfilters, and the layers that they are made of."""
