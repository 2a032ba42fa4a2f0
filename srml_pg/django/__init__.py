"""srml-pg in a Django project. Needs the `django` extra.

The public modules are `operations`, `models`, `forms`, `admin` and `suspension`.
"""
