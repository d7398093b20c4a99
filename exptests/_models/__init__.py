"""Regression models for lifetimes: their batched refits, and the adapter that tests them."""
