"""The only code that touches lifelines. It is imported when a fitter is read or asked for."""
