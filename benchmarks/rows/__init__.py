"""The rows of the table in docs/performance.md. Each is a function that yields `Result`s."""
