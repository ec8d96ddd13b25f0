"""What all models share: the contracts, parameters, inputs, errors, limits and names."""
