"""Measures `inorder serve` beside floors and peers. See docs/reference/performance.md."""
