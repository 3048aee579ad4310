"""The compiled inference path: network, power flow, check and repair, without torch."""
