"""What is the right answer? The problems that the benchmarks and the tests share."""
