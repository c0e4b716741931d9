"""Payloads and logs, read into typed values."""
