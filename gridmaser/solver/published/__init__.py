"""Published transfer: PRISM's discrete problem."""
