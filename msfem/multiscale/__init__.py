"""The coarse grid: its cells and neighbourhoods, and the workers that go through them."""
