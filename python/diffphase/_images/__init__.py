"""Helpers for camera images, whichever instrument took them."""
