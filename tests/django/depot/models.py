from uuid import uuid4

from django.contrib.contenttypes.fields import GenericForeignKey
from django.db import models

from srml_pg.django.models import CorrectedModel


class Depot(CorrectedModel):
    name = models.CharField(max_length=20, default="North")
    capacity = models.IntegerField(default=100)
    load = models.IntegerField(default=0, editable=False)
    routes = models.ManyToManyField("self", blank=True)

    derived_fields = ["load"]


class Tag(models.Model):
    name = models.CharField(max_length=20)


class Crate(CorrectedModel):
    id = models.UUIDField(primary_key=True, default=uuid4, editable=False)
    depot = models.ForeignKey(Depot, models.CASCADE, related_name="crates")
    code = models.CharField(max_length=20, db_column="crate_code")
    sealed = models.BooleanField(default=False)
    weight = models.IntegerField(default=0, editable=False)
    parts = models.IntegerField(default=0, editable=False)
    tags = models.ManyToManyField(Tag, blank=True)
    manifest = models.FileField(blank=True)

    derived_fields = ["weight", "parts"]


class Item(CorrectedModel):
    crate = models.ForeignKey(Crate, models.CASCADE, related_name="items")
    qty = models.IntegerField()
    weight = models.IntegerField(default=0, editable=False)
    packed_in = models.CharField(max_length=20, editable=False)

    derived_fields = ["weight"]


class Label(models.Model):
    """Goes with its item."""

    item = models.ForeignKey(Item, models.CASCADE)


class Claim(models.Model):
    """Outlives its item."""

    item = models.ForeignKey(Item, models.SET_NULL, null=True)


class ColdDepot(Depot):
    degrees = models.IntegerField()


class Permit(models.Model):
    depot = models.OneToOneField(Depot, models.CASCADE)
    years = models.IntegerField()
    scan = models.FileField(blank=True, upload_to="permits/scanned", max_length=30)


class Note(models.Model):
    content_type = models.ForeignKey("contenttypes.ContentType", models.CASCADE)
    object_id = models.IntegerField()
    about = GenericForeignKey()
    text = models.CharField(max_length=20)
