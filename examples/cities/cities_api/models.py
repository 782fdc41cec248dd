from nefertari import engine as eng


class Country(eng.ESBaseDocument):
    __tablename__ = "countries"
    _rank_by = "population"

    code = eng.StringField(primary_key=True, min_length=2, max_length=2)
    name = eng.StringField(required=True, weight=3)
    continent = eng.ChoiceField(choices=["AF", "AN", "AS", "EU", "NA", "OC", "SA"])
    population = eng.BigIntegerField(min_value=0)
    area_km2 = eng.IntegerField(min_value=0)


class City(eng.ESBaseDocument):
    __tablename__ = "cities"
    _rank_by = "population"  # of equally good matches, the larger city first

    id = eng.IdField(primary_key=True)
    geonameid = eng.IntegerField(unique=True)
    name = eng.StringField(required=True, weight=3)
    country = eng.Relationship(document="Country", uselist=False)
    population = eng.IntegerField(min_value=0)
    location = eng.GeoPointField()
    # The same as plain numbers, for histograms.
    latitude = eng.FloatField(min_value=-90, max_value=90)
    longitude = eng.FloatField(min_value=-180, max_value=180)
