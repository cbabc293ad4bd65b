"""Which way round each input is, and which of its rows are which samples. See `pair`."""
