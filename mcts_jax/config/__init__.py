"""What decides a training run: its options, and the presets that set them."""
