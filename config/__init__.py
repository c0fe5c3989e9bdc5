"""The sampling scheme, validated settings and presets."""
