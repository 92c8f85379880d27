"""The scalar rules of the methods: pure functions that know nothing of models."""
