# Add column cities.location, and fill it from the coordinates
import sqlalchemy as sa
from alembic import op

from nefertari_sqla.fields import GeoPointType

revision = "5c1d0e7a93b2"
down_revision = None


def upgrade():
    op.add_column("cities", sa.Column("location", GeoPointType(), nullable=True))
    point = "json_object" if op.get_bind().dialect.name == "sqlite" else "json_build_object"
    op.execute(
        f"UPDATE cities SET location = {point}('lat', latitude, 'lon', longitude) "
        "WHERE location IS NULL AND latitude IS NOT NULL AND longitude IS NOT NULL"
    )
