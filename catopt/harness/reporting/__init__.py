"""Turns a study's stored runs into tables, figures and a report."""
