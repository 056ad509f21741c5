"""What there is to see: sources, their spectra, and the pixel grid."""
