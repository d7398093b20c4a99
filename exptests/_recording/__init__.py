"""Lifetimes that are known only to an interval: rounded, tabulated or inspected."""
