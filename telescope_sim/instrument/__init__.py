"""Telescopes: detectors, their collimators and crystals, and the presets."""
