"""The surroundings of the craft: its orbit, the Earth, the Sun, the Moon and trapped particles."""
