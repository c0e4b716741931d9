"""What kfstream is compared with, each a program of its own."""
