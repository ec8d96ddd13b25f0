"""One fitting loop for every model, and averaging over parameters."""
