"""Measures `inorder serve` beside floors and peers. See docs/performance.md."""
