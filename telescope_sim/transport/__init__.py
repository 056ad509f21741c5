"""Photon Monte Carlo through one detector module, on plain arrays. Lengths are cm, energies keV."""
