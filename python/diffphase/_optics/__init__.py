"""The parts of an instrument that users describe: pupil, light, masks and camera."""
