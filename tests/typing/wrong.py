"""Mistakes. A type checker must report each line that ends in `# wrong`, and no other."""

from nefertari import engine as eng
from nefertari.resource import Resource
from nefertari.view import ModelView


class Country(eng.BaseDocument):
    code = eng.StringField(primary_key=True)


class Town(eng.ESBaseDocument):
    id = eng.IdField(primary_key=True)
    name = eng.StringField(required=True)
    population = eng.IntegerField()
    tags = eng.ListField()
    country = eng.Relationship(Country, uselist=False)

    secret = eng.StringField(hiden=True)  # wrong
    size = eng.IntegerField(nullable=False)  # wrong
    age = eng.IntegerField(max_length=3)  # wrong
    motto = eng.StringField(max_length="3")  # wrong
    born = eng.DateField(requird=True)  # wrong
    notes = eng.DictField(hiden=True)  # wrong
    labels = eng.ListField(item_typ=eng.StringField)  # wrong
    twins = eng.Relationship("Town", backref="twin")  # wrong


def use(town: Town, root: Resource) -> None:
    print(town.nmae)  # wrong
    print(town.population + 1)  # wrong
    print(town.country.code)  # wrong
    print(Town.get_item(id=1).nmae)  # wrong
    print([found.nmae for found in Town.get_collection()])  # wrong
    print(Town.get_item(id=1, _raise_on_empty=False).name)  # wrong
    print(eng.StrngField)  # wrong
    town.nmae = "Oslo"  # wrong
    town.name = None  # wrong
    town.population = "many"  # wrong
    town.tags.append(1)  # wrong
    root.add("town", "towns", modle=Town)  # wrong


class TownsView(ModelView):
    Model = Town

    def label(self) -> None:
        print(self.get_item().nmae)  # wrong
        print(self.request.method + 1)  # wrong
