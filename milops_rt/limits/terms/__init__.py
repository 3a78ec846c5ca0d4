"""The few shapes that site rules take. Each gives its penalty, its MILP rows and its beam step."""
