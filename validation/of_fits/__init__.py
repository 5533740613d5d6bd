"""Checks of one fit: does its model describe its catalogue?"""
