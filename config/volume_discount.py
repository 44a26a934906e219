"""A supplier's prices: one delivery fee, and each part gets cheaper the more of it is ordered."""

import math


def supplier(delivery, prices, discount):
    """Doubling the quantity of a part takes `discount` off its unit price. Costs are seconds."""
    if not 0 <= discount <= 0.5:
        raise ValueError("discount must be from 0 to 0.5, or a larger order would cost less")

    def order(parts):
        if not parts:
            return 0
        cost = delivery
        for part, quantity in parts.items():
            if part not in prices:
                raise ValueError(f"{part!r} is not in the price list")
            cost += prices[part] * quantity * (1 - discount) ** math.log2(quantity)
        return cost, {"order": dict(parts)}

    return order
