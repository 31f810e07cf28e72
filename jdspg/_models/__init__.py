"""What users call: each checks its arguments, and runs one solve or many."""
