"""Guards against columns that are not what they were given as. They warn, and never reinterpret."""
