"""What an observation can measure, from its Fisher information and without drawing counts."""
