"""Check any model's survival curves on units that it has not seen. Nothing is fitted."""
