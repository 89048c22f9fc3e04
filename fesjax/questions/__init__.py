"""Questions that sweeps answer: which loop is better, where stability ends, and how likely."""
