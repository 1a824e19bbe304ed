"""The experiments of Chiachío, Beck, Chiachío and Rus (2014). See docs/benchmarks.md."""
