"""The formula language. formulaic is imported only when a formula is read."""
