"""How the gas answers the light."""
