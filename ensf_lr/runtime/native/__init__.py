"""CPU loops in C++, for work that torch would spend on call overhead. Torch code states each."""
