"""The one EM loop and the one search, and the workers that they run on."""
