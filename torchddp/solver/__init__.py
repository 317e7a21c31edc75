"""The loop that every method runs under, and what goes in and comes out."""
