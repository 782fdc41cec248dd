"""The model and engine that the SQLAlchemy peers share."""

from sqlalchemy import create_engine, event, func, make_url, select
from sqlalchemy.orm import DeclarativeBase, Mapped, mapped_column, sessionmaker

from benchmarks.apps import PRAGMAS, database_file, postgres_url


def set_pragmas(connection, record):
    for pragma in PRAGMAS:
        connection.execute(pragma)


if url := postgres_url():
    engine = create_engine(make_url(url).set(drivername="postgresql+psycopg2"), pool_size=16)
else:
    engine = create_engine(
        f"sqlite:///{database_file()}", connect_args={"check_same_thread": False}, pool_size=16
    )
    event.listen(engine, "connect", set_pragmas)
Session = sessionmaker(engine, expire_on_commit=False)


class Base(DeclarativeBase):
    pass


class City(Base):
    __tablename__ = "cities"

    id: Mapped[int] = mapped_column(primary_key=True)
    name: Mapped[str]
    country: Mapped[str]
    population: Mapped[int]
    latitude: Mapped[float]
    longitude: Mapped[float]
    timezone: Mapped[str]


def largest(session, country, limit):
    matches = City.country == country
    page = select(City).where(matches).order_by(City.population.desc(), City.id).limit(limit)
    total = session.scalar(select(func.count()).where(matches))
    return {"total": total, "data": session.scalars(page).all()}


def create(session, values):
    city = City(**values)
    session.add(city)
    session.commit()
    return city
