"""What stands between the measurement and the law: filters, observers and fault detection."""
