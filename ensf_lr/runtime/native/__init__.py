"""CPU loops in C++, where torch's call overhead would dominate. Each has a reference in torch."""
