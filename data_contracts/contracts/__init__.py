"""Data contracts: which windows are fit to identify from, and why the others are not."""

from data_contracts.contracts.checking import ContractCheck, check_windows

__all__ = ["ContractCheck", "check_windows"]
