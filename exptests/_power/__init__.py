"""Power studies: how often tests of exponentiality reject samples from other distributions."""
