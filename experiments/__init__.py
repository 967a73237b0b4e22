"""Runnable studies. Run one from the root of the repository: python -m experiments.NAME"""
