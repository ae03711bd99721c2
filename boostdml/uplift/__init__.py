"""Whether an effect varies between rows, and whom to treat."""
