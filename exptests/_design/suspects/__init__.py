"""Guards that refuse columns which are not what they were given as. They never reinterpret."""
