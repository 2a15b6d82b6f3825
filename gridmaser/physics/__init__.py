"""The equations of Tobin, Gray & Kemball (2023) as pure functions of numbers or arrays."""
