"""Django REST Framework, with no middleware, no authentication and lasting connections."""

import django
from django.conf import settings
from psycopg2.extensions import parse_dsn

from benchmarks.apps import COLUMNS, PRAGMAS, database_file, postgres_url

if url := postgres_url():
    options = parse_dsn(url)
    database = {
        "ENGINE": "django.db.backends.postgresql",
        "NAME": options.pop("dbname"),
        "OPTIONS": options,
    }
else:
    database = {
        "ENGINE": "django.db.backends.sqlite3",
        "NAME": database_file(),
        "OPTIONS": {"init_command": ";".join(PRAGMAS)},
    }

settings.configure(
    ALLOWED_HOSTS=["*"],
    ROOT_URLCONF=__name__,
    SECRET_KEY="unused",
    INSTALLED_APPS=["rest_framework", "django_filters"],
    DATABASES={"default": {**database, "CONN_MAX_AGE": None}},
    REST_FRAMEWORK={
        "DEFAULT_AUTHENTICATION_CLASSES": [],
        "DEFAULT_PERMISSION_CLASSES": [],
        "DEFAULT_RENDERER_CLASSES": ["rest_framework.renderers.JSONRenderer"],
        "DEFAULT_PAGINATION_CLASS": "rest_framework.pagination.LimitOffsetPagination",
        "PAGE_SIZE": 20,
        "UNAUTHENTICATED_USER": None,
    },
)
django.setup()

# These imports need the settings.
from django.core.wsgi import get_wsgi_application  # noqa: E402
from django.db import models  # noqa: E402
from django_filters.rest_framework import DjangoFilterBackend, FilterSet  # noqa: E402
from rest_framework import filters, routers, serializers, viewsets  # noqa: E402


class City(models.Model):
    id = models.AutoField(primary_key=True)
    name = models.TextField()
    country = models.TextField()
    population = models.PositiveIntegerField()
    latitude = models.FloatField()
    longitude = models.FloatField()
    timezone = models.TextField()

    class Meta:
        app_label = "cities"
        db_table = "cities"


class CitySerializer(serializers.ModelSerializer):
    class Meta:
        model = City
        fields = COLUMNS


class CityFilter(FilterSet):
    class Meta:
        model = City
        fields = ["country"]


class CityViewSet(viewsets.ModelViewSet):
    queryset = City.objects.all()
    serializer_class = CitySerializer
    filter_backends = [DjangoFilterBackend, filters.SearchFilter, filters.OrderingFilter]
    filterset_class = CityFilter
    search_fields = ["name"]
    ordering_fields = ["population", "id"]


router = routers.SimpleRouter(trailing_slash=False)
router.register("cities", CityViewSet)
urlpatterns = router.urls
app = get_wsgi_application()
