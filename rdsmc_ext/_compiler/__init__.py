"""The target compiler: trace, lower to loops over arrays, fuse the loops, emit C++, build."""
