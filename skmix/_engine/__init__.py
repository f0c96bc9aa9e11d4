"""The pass over the rows, the one EM loop, and the workers that they run on."""
